//! Makes the library a program too, and leaves out the C library's start-up files, which import symbols.

fn main() {
    let target = |key: &str| std::env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    if target("ARCH") == "x86_64" && target("ENV") == "gnu" {
        println!("cargo::rustc-cdylib-link-arg=-nostartfiles");
        println!("cargo::rustc-cdylib-link-arg=-Wl,--entry=pagetide_launched");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
