//! Which domains hold the names of many unrelated owners.

/// Domains of shared hosting that the Public Suffix List has only parts of, or lacks.
const HOSTING: [&str; 10] = [
    "aliyuncs.com",
    "amazonaws.com",
    "azure.com",
    "cloudflarestorage.com",
    "core.windows.net",
    "digitaloceanspaces.com",
    "googleusercontent.com",
    "oraclecloud.com",
    "storage.googleapis.com",
    "windows.net",
];

/// Whether strangers can get names below `domain`, so that a wildcard over it allows them too.
pub fn is_shared(domain: &str) -> bool {
    // Asking about a name below it also finds the list's own wildcards, and S3's suffix in each AWS region.
    let below = format!("s3.{domain}");
    let listed = psl::suffix(below.as_bytes()).filter(psl::Suffix::is_known);
    HOSTING.contains(&domain) || listed.is_some_and(|suffix| suffix.as_bytes().len() >= domain.len())
}

/// The domain that a name's owner registered.
pub fn registered(name: &str) -> Option<&str> {
    psl::domain_str(name)
}
