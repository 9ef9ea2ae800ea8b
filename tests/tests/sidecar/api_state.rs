//! Tests that a write to the API survives a restart, and says what the NetworkPolicy still refuses.
