//! Works out again what a descriptor claims about an image.

use std::io;

use fs_mgr::avb::{HashDescriptor, HashKind, HashtreeDescriptor};
use fs_mgr::volume::{FileVolume, Volume, Window};
use sha2::Digest;

use super::hash_named;
use crate::error::{Error, Result, require_within};
use crate::input::stream;
use crate::verity::Tree;

/// What avbtool's `zero_hashtree` leaves at the start of the tree.
const ZEROED_MARK: &[u8] = b"ZeRoHaSH";

/// How an image compares with a tree built from its data.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum TreeVerdict {
    /// Root digest and stored tree are both right.
    Matches,
    /// The data gives this other root digest.
    WrongRoot(Vec<u8>),
    /// The root digest is right, and the tree was left out or zeroed on purpose.
    TreeAbsent,
    /// The root digest is right, and the stored tree is not.
    WrongTree,
}

/// The digest of the part of `image` that `descriptor` covers, with its salt.
pub fn image_digest(image: &dyn Volume, descriptor: &HashDescriptor) -> Result<Vec<u8>> {
    fn digest<D: Digest>(salt: &[u8], data: &dyn Volume) -> io::Result<Vec<u8>> {
        let mut hasher = D::new_with_prefix(salt);
        stream(data, |part, _| {
            hasher.update(part);
            Ok(())
        })?;
        Ok(hasher.finalize().to_vec())
    }
    require_within("signed data", 0, descriptor.image_size, image.size())?;
    let (salt, data) = (&descriptor.salt, Window::new(image, 0, descriptor.image_size));
    Ok(match hash_named(&descriptor.hash_algorithm)? {
        HashKind::Sha1 => digest::<sha1::Sha1>(salt, &data)?,
        HashKind::Sha256 => digest::<sha2::Sha256>(salt, &data)?,
        HashKind::Sha512 => digest::<sha2::Sha512>(salt, &data)?,
        other => {
            return Err(Error::parameter(
                "hash of a whole image",
                other.name(),
                "sha1, sha256 or sha512",
            ));
        }
    })
}

/// Builds the tree of `image` again. Unlike [`crate::verity::check`], this forgives nothing that
/// the kernel would skip or repair. An empty root digest is one that the device keeps.
pub fn verify_tree(image: &dyn Volume, descriptor: &HashtreeDescriptor) -> Result<TreeVerdict> {
    let tree = Tree::described(descriptor)?;
    require_within("signed data", 0, descriptor.image_size, image.size())?;
    let scratch = tempfile::tempfile()?;
    let root = tree.write(image, &scratch)?;
    if !descriptor.root_digest.is_empty() && root != descriptor.root_digest {
        return Ok(TreeVerdict::WrongRoot(root));
    }
    let stored = Window::new(image, descriptor.tree_offset, descriptor.tree_size);
    if (descriptor.tree_size == 0 && tree.size() > 0)
        || stored.read_up_to(0, ZEROED_MARK.len())? == ZEROED_MARK
    {
        return Ok(TreeVerdict::TreeAbsent);
    }
    let mut same = stored.size() == tree.size();
    stream(&FileVolume::new(scratch)?, |part, offset| {
        same = same && stored.read_vec(offset, part.len())? == part;
        Ok(())
    })?;
    Ok(if same { TreeVerdict::Matches } else { TreeVerdict::WrongTree })
}
