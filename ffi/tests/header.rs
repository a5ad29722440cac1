//! The header is committed, so that installing needs no generator. It must be what the source generates.

use std::path::Path;

#[test]
fn the_header_is_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new().with_config(config).with_src(root.join("src/lib.rs")).generate();
    let (mut generated, path) = (Vec::new(), root.join("include/pagetide.h"));
    bindings.unwrap().write(&mut generated);
    if std::env::var_os("PAGETIDE_TEST_UPDATE").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(
        std::fs::read(&path).unwrap() == generated,
        "{path:?} is stale; run `PAGETIDE_TEST_UPDATE=1 cargo test -p pagetide-ffi`"
    );
}
