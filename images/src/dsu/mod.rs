//! The host's side of Dynamic System Updates: packages, and the JSON descriptors that list them.

mod catalog;
mod descriptor;
mod fit;
mod location;
mod package;

pub use catalog::Catalog;
pub use descriptor::{Descriptor, DescriptorError, Image, patch_level};
pub use fit::{Device, Fit};
pub use location::Location;
pub use package::write_package;
