//! The scenarios that every HTTP client runs against every server. `EGRESS_TEST_SEED` chooses their sizes and contents.
//!
//! Each scenario is a line with a name, the method, the target, the length of the upload, a manner, and the number of
//! copies that run at once. For each copy, a client prints the HTTP version, the status, what the server received, and
//! a hash of the body. After an error it prints `failed`, and after a timeout `hung`.
//!
//! | Manner | The client |
//! |---|---|
//! | `plain` | Sends the upload's length, and reads at once |
//! | `chunked` | Sends no length |
//! | `expect` | Waits for `100 Continue` |
//! | `late` | Leaves the response unread for a while |
//! | `unread` | Never reads the copies, and reports another request that it makes beside them |

use std::ops::Range;

use egress_tests::model::generate::Generator;

/// The length of the file that all bodies are taken from.
const CONTENT_BYTES: usize = 6 << 20;

pub struct Plan {
    pub content: Vec<u8>,
    pub scenarios: Vec<String>,
}

pub fn generate() -> Plan {
    let mut random = Generator::new(50);
    // The content repeats with a prime period, so that a misplaced piece changes the hash.
    let mut content = Vec::from_iter((0..100_003).map(|_| random.below(256) as u8)).repeat(CONTENT_BYTES / 100_000);
    content.resize(CONTENT_BYTES, 0);
    let mut any = |range: Range<usize>| range.start + random.below(range.len());
    let scenarios = vec![
        "empty GET /bytes?size=0 0 plain 1".to_owned(),
        format!("small GET /bytes?size={}&length 0 plain 1", any(1..2000)),
        format!("head HEAD /bytes?size={}&length 0 plain 1", any(1..2000)),
        "no-content GET /bytes?size=0&status=204 0 plain 1".to_owned(),
        format!("error GET /bytes?size={}&status=503 0 plain 1", any(1..2000)),
        format!("download GET /bytes?size={}&piece={} 0 plain 2", any(100_000..400_000), any(1000..70_000)),
        format!("events GET /bytes?size={}&piece=40 0 late 3", any(30_000..50_000)),
        format!("no-coding GET /bytes?size={}&coding=none 0 plain 1", any(1..2000)),
        format!("upload POST /echo/ {} plain 1", any(100_000..300_000)),
        format!("streamed-upload PUT /echo/file {} chunked 1", any(1..200_000)),
        format!("continued-upload PUT /echo/file {} expect 1", any(1..200_000)),
        "odd-target GET /echo/?q=stars:>100&r=\"<a>\"|{b} 0 plain 1".to_owned(),
        format!("many GET /bytes?size={} 0 plain 90", any(1..500)),
        format!("past-the-stream-limit POST /echo/ {} plain 140", any(1..500)),
        format!("beside-unread GET /bytes?size={CONTENT_BYTES} 0 unread 4"),
        "cut GET /cut 0 plain 1".to_owned(),
        format!("refused-unsent POST /refuse {} expect 1", any(2_000_000..3_000_000)),
        format!("refused-midway POST /refuse {} plain 1", any(2_000_000..3_000_000)),
    ];
    Plan { content, scenarios }
}
