//! Kernel modules: what one says about itself, and the set that a ramdisk needs.

mod info;
mod set;
mod tree;

use std::path::PathBuf;

use fs_mgr::modules::canonical_name;
pub use info::ModInfo;
pub use set::ModuleSet;
pub use tree::ModuleTree;

use crate::CompressionError;

/// The most files in a module tree. Debian's kernel has 4,200 modules.
const MAX_FILES: usize = 100_000;
const EXTENSIONS: [&str; 4] = [".ko", ".ko.xz", ".ko.zst", ".ko.gz"];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ModuleError {
    #[error("not a kernel module: no ELF file with a .modinfo section")]
    NotAModule,
    #[error(transparent)]
    Compression(#[from] CompressionError),
    #[error("{path:?}: {reason}")]
    BadFile { path: PathBuf, reason: Box<ModuleError> },
    #[error("cannot read {path:?}: {reason}")]
    Io { path: PathBuf, reason: std::io::Error },
    #[error("{root:?} has no module {name:?}, and the kernel does not have it built in")]
    Missing { root: PathBuf, name: String },
    #[error("module {needed_by:?} needs {name:?}, which {root:?} does not have")]
    MissingDependency { root: PathBuf, name: String, needed_by: String },
    #[error("module {name:?} depends on itself")]
    Cycle { name: String },
    #[error(
        "{root:?} holds the modules of several kernels ({releases}); name one of their folders"
    )]
    SeveralKernels { root: PathBuf, releases: String },
    #[error(
        "{root:?} has more than the limit of {MAX_FILES} files, or the modules chosen from it \
         exceed {} bytes",
        crate::MAX_UNPACKED_SIZE
    )]
    TooLarge { root: PathBuf },
}

/// A module's file name without its extensions; `None` for other files.
fn stem(file_name: &str) -> Option<&str> {
    EXTENSIONS.iter().find_map(|extension| file_name.strip_suffix(extension))
}

/// Whether `text` can stand in an index file as one word.
fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}
