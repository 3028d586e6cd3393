//! Leaves the unwinding tables out of the static init, which aborts on a panic and so never reads them.

fn main() {
    println!("cargo::rerun-if-changed=no-unwind.ld");
    let is_static = std::env::var("CARGO_CFG_TARGET_FEATURE")
        .is_ok_and(|features| features.contains("crt-static"));
    if is_static {
        println!("cargo::rustc-link-arg-bins=-Wl,-T,{}/no-unwind.ld", env!("CARGO_MANIFEST_DIR"));
        println!("cargo::rustc-link-arg-bins=-Wl,--no-eh-frame-hdr");
    }
}
