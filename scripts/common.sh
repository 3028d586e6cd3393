# shellcheck shell=bash
# Shared by the scripts in this folder.

CACHE=${FIRSTSTAGE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firststage}
# Debian's rustc and arm64 cross compiler, unpacked, for machines where rustup cannot add the target.
DEBIAN_TOOLCHAIN=$CACHE/aarch64-toolchain
export PYTHON_LINTERS=$CACHE/python-linters

die() {
    echo "error: $*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

# has_rust_target ARCH gnu|musl
has_rust_target() {
    [ -d "$(rustc --print target-libdir --target "$1-unknown-linux-$2" 2>/dev/null)" ]
}

# Debian's rustc has no musl target, and links with glibc.
use_musl() {
    [ "${FIRSTSTAGE_TOOLCHAIN:-}" != debian ] && has_rust_target "$1" musl
}

has_cross_toolchain() {
    has_rust_target "$1" gnu && has "$1-linux-gnu-gcc"
}

# FIRSTSTAGE_TOOLCHAIN=debian chooses it even where rustup's would do.
use_debian_toolchain() {
    [ -d "$DEBIAN_TOOLCHAIN" ] && { [ "${FIRSTSTAGE_TOOLCHAIN:-}" = debian ] || ! has_cross_toolchain aarch64; }
}
