//! Ramdisks and boot images: cpio, compression, headers and the module set.
