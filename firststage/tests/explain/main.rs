//! `firststage explain` and the readers under it.

mod filesystems;
mod logs;
