//! Builds devices and boots them under QEMU: launcher, bootloader stand-in, second stage and scenarios.
