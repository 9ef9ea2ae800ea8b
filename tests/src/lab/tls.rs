//! Builds TLS ClientHello messages with a chosen SNI, size and record length.

/// Returns a ClientHello with this SNI and `padding` bytes of padding, split into records of at most `record` bytes.
pub fn client_hello(name: &str, padding: usize, record: usize) -> Vec<u8> {
    let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let server_name = sized(&sized(&[&[0], &sized(name.as_bytes())[..]].concat()));
    let extensions =
        [&[0, 21], &sized(&vec![0; padding])[..], &[0, 13, 0, 4, 0, 2, 4, 3], &[0, 0], &server_name].concat();
    let hello = [&[3, 3], &[7; 32][..], &[0, 0, 2, 0xc0, 0x2b, 1, 0], &sized(&extensions)].concat();
    [&[1, 0], &sized(&hello)[..]]
        .concat()
        .chunks(record)
        .flat_map(|part| [&[22, 3, 1], &sized(part)[..]].concat())
        .collect()
}
