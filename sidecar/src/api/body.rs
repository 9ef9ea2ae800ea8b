//! Reads and parses the body of an API request.

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use serde::de::DeserializeOwned;

use super::READ_TIMEOUT;
use crate::errors::UpdateError;

const MAX_BYTES: usize = 1 << 20;

pub async fn read(body: Incoming) -> Result<Bytes, (StatusCode, &'static str)> {
    match tokio::time::timeout(READ_TIMEOUT, Limited::new(body, MAX_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err((StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 1 MiB\n"))
        }
        Ok(Err(_)) | Err(_) => Err((StatusCode::BAD_REQUEST, "the body did not arrive whole\n")),
    }
}

/// Parses a JSON body that may contain secrets. serde's errors quote the input, so only their position is reported.
pub fn json<T: DeserializeOwned>(body: &[u8]) -> Result<T, UpdateError> {
    serde_json::from_slice(body).map_err(|error| {
        let text = error.to_string();
        let expected = text.rsplit_once(", expected ").map(|(_, expected)| expected);
        UpdateError::Invalid(match expected.filter(|_| error.is_data()) {
            _ if text.starts_with("missing field") => text,
            Some(expected) => format!("the body has an unknown key or a wrong value: expected {expected}"),
            None => format!(
                "the body is not the JSON that this route takes, at line {} column {}",
                error.line(),
                error.column()
            ),
        })
    })
}

/// Decodes a name from one segment of a URL path.
pub fn name(segment: &str) -> String {
    percent_encoding::percent_decode_str(segment).decode_utf8_lossy().trim().to_owned()
}
