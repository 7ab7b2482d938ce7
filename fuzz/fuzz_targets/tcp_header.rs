//! Any bytes as a TCP header. What parses must survive being emitted and parsed again.

#![no_main]

use enoline_protocol::wire::tcp::{Flags, HEADER_LEN, Header};

libfuzzer_sys::fuzz_target!(|segment: &[u8]| {
    let Ok((mut header, len)) = Header::parse(segment) else {
        return;
    };
    assert!((HEADER_LEN..=segment.len()).contains(&len));
    keep_what_we_could_send(&mut header);
    let mut emitted = vec![0; header.encoded_len()];
    header.emit(&mut emitted);
    assert_eq!(Header::parse(&emitted), Ok((header, emitted.len())));
});

/// Outside a SYN we pad options, so not every mix that a peer can pack would fit.
fn keep_what_we_could_send(header: &mut Header) {
    header.eno_repeated = false;
    if !header.has(Flags::SYN) {
        (header.mss, header.window_scale, header.sack_permitted) = (None, None, false);
        header.eno.clear();
    }
}
