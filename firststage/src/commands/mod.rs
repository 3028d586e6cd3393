//! One module a subcommand, each with its `Args` and `run`.

pub mod avb;
pub mod boot;
pub mod dsu;
pub mod explain;
pub mod fstab;
pub mod inspect;
mod outputs;
pub mod pack;
pub mod super_image;
