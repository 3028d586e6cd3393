//! The image-file world and the analyses behind the `firststage` command.
