//! Provides unnamed network namespaces, which disappear with the test, and runs processes in them.

use std::ffi::OsStr;
use std::fs::File;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::libc;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::evidence::{WAIT_LIMIT, eventually_within, fail_on_timeout};
use crate::programs::{Run, tool};

pub struct Namespace {
    handle: File,
    resolv_conf: PathBuf,
}

impl Namespace {
    pub(super) fn new(resolv_conf: PathBuf) -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("the lab needs root: run `scripts/test`");
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        Self { handle: std::thread::spawn(create).join().unwrap(), resolv_conf }
    }

    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd())
    }

    /// Runs a function on a thread inside the namespace. The sockets that it opens stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.handle, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Returns a command that runs inside the namespace. It has the lab's resolv.conf, and none of this machine's
    /// variables for proxies or the sidecar.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", self.resolv_conf.parent().unwrap());
        let handle = self.handle.try_clone().unwrap();
        let resolv_conf = std::ffi::CString::new(self.resolv_conf.as_os_str().as_encoded_bytes()).unwrap();
        let move_in = move || {
            setns(&handle, CloneFlags::CLONE_NEWNET)?;
            unshare(CloneFlags::CLONE_NEWNS)?;
            let null = std::ptr::null();
            // SAFETY: the strings end in a NUL, and the other pointers may be null.
            let failed = unsafe {
                libc::mount(null, c"/".as_ptr(), null, libc::MS_REC | libc::MS_PRIVATE, null.cast()) != 0
                    || libc::mount(resolv_conf.as_ptr(), c"/etc/resolv.conf".as_ptr(), null, libc::MS_BIND, null.cast())
                        != 0
            };
            if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
        };
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(move_in) };
        command
    }

    /// Runs `ip` commands in the namespace, one from each line.
    pub fn ip(&self, lines: &str) {
        Run::of(self.command(tool("ip")).args(["-batch", "-"]), lines).success();
    }

    /// Sets a sysctl below `/proc/sys/net`, which affects only this namespace.
    pub fn sysctl(&self, name: &str, value: &str) {
        self.enter(|| std::fs::write(format!("/proc/sys/net/{name}"), value)).unwrap();
    }

    /// Opens a TCP connection. An attempt that is neither accepted nor refused fails the test.
    #[track_caller]
    pub fn connect(&self, address: &str) -> std::io::Result<TcpStream> {
        let attempt = self.enter(|| TcpStream::connect_timeout(&address.parse().unwrap(), WAIT_LIMIT));
        let stream = fail_on_timeout(format!("the connection to {address}"), attempt)?;
        stream.set_read_timeout(Some(WAIT_LIMIT))?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

/// A child process that is killed when this value is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")))
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    /// Returns a field of `/proc/PID/status` in KiB: `VmRSS` for the current resident memory, or `VmHWM` for its peak.
    pub fn memory_kib(&self, line: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        status
            .lines()
            .find(|found| found.starts_with(line))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Waits until the process has done all the work that it can, which is when all of its threads keep being asleep.
    /// A thread that only waits for a processor is not asleep, so a busy machine makes this wait longer.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        for _ in 0..5 {
            std::thread::sleep(Duration::from_millis(20));
            // A debug build on a busy machine can need minutes for the work of a flood.
            eventually_within(Duration::from_secs(200), "all threads of the process are asleep", || {
                let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
                threads
                    .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok())
                    .all(|status| status.contains("State:\tS"))
            });
        }
    }

    /// Returns the CPU time of all threads of the process, in user space and in the kernel.
    pub fn cpu_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let statistics =
            threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        Duration::from_nanos(statistics.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
