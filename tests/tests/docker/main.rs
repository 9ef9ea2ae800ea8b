//! The image and the Compose files, on the real engine.

mod compose;
mod decryption;
mod engine;
mod gateway;
mod run;
