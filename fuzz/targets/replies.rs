#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| idem_runtime::fuzz::replies(data));
