//! Leaves the unwinding tables out of the static init, which aborts on a panic and so never reads them.

fn main() {
    println!("cargo::rerun-if-changed=no-unwind.ld");
    let is_static = std::env::var("CARGO_CFG_TARGET_FEATURE")
        .is_ok_and(|features| features.contains("crt-static"));
    if is_static {
        // The linker is called directly, or through a C compiler.
        let is_direct =
            std::env::var("CARGO_ENCODED_RUSTFLAGS").is_ok_and(|flags| flags.contains("rust-lld"));
        let pass = if is_direct { "" } else { "-Wl," };
        println!("cargo::rustc-link-arg=-T{}/no-unwind.ld", env!("CARGO_MANIFEST_DIR"));
        println!("cargo::rustc-link-arg={pass}--no-eh-frame-hdr");
    }
}
