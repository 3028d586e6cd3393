//! dm-verity on the host: building a hash tree, and reading through one as the kernel does.

mod check;
mod device;
mod tree;

pub use check::{Damage, DamagedBlocks, check};
pub use device::VerityDevice;
pub(crate) use tree::Tree;
