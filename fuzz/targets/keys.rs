#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    mendfs_fuzz::keys(bytes);
});
