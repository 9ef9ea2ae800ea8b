//! Tells which domains are public suffixes or shared hosting, where the subdomains belong to unrelated owners.

/// Shared-hosting domains that the Public Suffix List lacks, or lists only in part.
const SHARED_HOSTING: [&str; 10] = [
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

/// Whether anyone can get a subdomain of `domain`, so that a wildcard for it also allows their servers.
pub fn is_shared(domain: &str) -> bool {
    // Looking up a subdomain also matches the list's own wildcard entries, and the S3 suffix of each AWS region.
    let below = format!("s3.{domain}");
    let listed = psl::suffix(below.as_bytes()).filter(psl::Suffix::is_known);
    SHARED_HOSTING.contains(&domain) || listed.is_some_and(|suffix| suffix.as_bytes().len() >= domain.len())
}

/// Returns the domain that the owner of `name` registered, such as `example.co.uk` for `www.example.co.uk`.
pub fn registered_domain(name: &str) -> Option<&str> {
    psl::domain_str(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn public_suffixes_and_shared_hosting_are_shared_but_registered_domains_are_not() {
        assert_eq!(["com", "co.uk", "github.io", "windows.net", "eu-west-1.amazonaws.com"].map(is_shared), [true; 5]);
        assert_eq!(["example.com", "example.co.uk", "me.github.io", "corp"].map(is_shared), [false; 4]);
    }
}
