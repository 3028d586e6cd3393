//! The image-file world and the analyses behind the `firststage` command.
//!
//! ```no_run
//! use firststage::device::{Device, Inputs};
//!
//! let mut inputs = Inputs::default();
//! inputs.folder = Some("out/target/product/myphone".into());
//! let explanation = Device::load(&inputs)?.explain(Default::default());
//! println!("{:?}", explanation.verdict);
//! # Ok::<(), firststage::device::Error>(())
//! ```

pub mod device;
pub mod display;
pub mod explanation;
pub mod filesystem;
mod kernel;
pub mod log;
pub mod world;
