//! Signs images for Android Verified Boot, byte for byte as avbtool does.

mod hash_footer;
mod hashtree_footer;
mod in_place;
mod signed;
mod signer;
mod spec;
mod verify;

use std::io::Read;

use fs_mgr::avb::HashKind;

use crate::error::{Error, PathContext, Result};

pub use hash_footer::HashFooter;
pub use hashtree_footer::HashtreeFooter;
pub use signed::Signed;
pub use signer::{Helper, Signer};
pub use spec::VbmetaSpec;
pub use verify::{TreeVerdict, image_digest, verify_tree};

/// The hash function of this name, in any case.
pub fn hash_named(name: &str) -> Result<HashKind> {
    HashKind::from_name(&name.to_ascii_lowercase()).ok_or_else(|| {
        let known: Vec<&str> = HashKind::ALL.iter().map(|kind| kind.name()).collect();
        Error::parameter(
            "hash algorithm",
            format!("'{name}'"),
            format!("one of {}", known.join(", ")),
        )
    })
}

/// The salt that was asked for, or else a random one as long as the digest. A digest that the
/// device keeps gets none.
fn salt_or_default(
    salt: Option<&[u8]>,
    hash: HashKind,
    persistent_digest: bool,
) -> Result<Vec<u8>> {
    if salt.is_some() || persistent_digest {
        return Ok(salt.unwrap_or_default().to_vec());
    }
    let (source, mut salt) = (std::path::Path::new("/dev/urandom"), vec![0; hash.size()]);
    std::fs::File::open(source).and_then(|mut file| file.read_exact(&mut salt)).reading(source)?;
    Ok(salt)
}
