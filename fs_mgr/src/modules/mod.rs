//! Kernel modules: the lists beside them, which folder is used, and loading in dependency order.

mod folder;
mod index;
pub(crate) mod load;

pub use folder::{ROOT, folders};
pub use index::{Index, canonical_name};
