//! Moves the clock of a program with libfaketime, so that a test need not wait for the program's long timers.

use std::path::PathBuf;
use std::process::Command;

use super::Lab;

/// A clock that runs at the normal speed, some seconds ahead of the real one. It covers monotonic time too.
pub struct FakeClock {
    offset_file: PathBuf,
}

impl FakeClock {
    pub const LIBRARY: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";

    pub fn new(lab: &Lab) -> Self {
        Self { offset_file: lab.write("clock", "+0").into() }
    }

    /// Makes the program of a command use this clock.
    pub fn apply_to<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("LD_PRELOAD", Self::LIBRARY)
            .env("FAKETIME_TIMESTAMP_FILE", &self.offset_file)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "0")
    }

    /// Like [`Self::apply_to`], but leaves monotonic time alone, as setting the time or suspending the machine does.
    pub fn apply_to_wall_clock<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        self.apply_to(command).env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }

    /// Sets how far the clock is ahead. A program that is asleep notices only when something wakes it.
    pub fn set_ahead(&self, seconds: u32) {
        // The program reads the file at any moment, so the file is replaced in one step.
        let next = self.offset_file.with_extension("next");
        std::fs::write(&next, format!("+{seconds}")).and_then(|()| std::fs::rename(next, &self.offset_file)).unwrap();
    }
}
