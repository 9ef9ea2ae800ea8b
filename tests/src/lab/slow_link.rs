//! A second link between the pod and the world, which delays real packets and limits their rate. It stands in for netem.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};

use super::{Lab, Namespace};

/// The IP range that the pod reaches over the slow link.
const REMOTE_RANGE: &str = "203.0.113.0/24";
const BITS_PER_SECOND: f64 = 400e6;
/// The MTU is larger than Ethernet's, so that forwarding the packets leaves the CPU to the programs under test.
const MTU: usize = 9000;
/// A packet that would wait in the queue for longer than this is dropped, as in a router.
const MAX_QUEUE: Duration = Duration::from_millis(100);

/// A link with a bandwidth of 400 Mbit/s in each direction. It forwards packets until this value is dropped.
pub struct SlowLink(Arc<AtomicBool>);

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

impl Lab {
    /// Adds a slow link with a round trip of 50 ms. The pod's end of it is the device `slow0`.
    pub fn slow_link(&self) -> SlowLink {
        self.slow_link_with_round_trip(Duration::from_millis(50))
    }

    pub fn slow_link_with_round_trip(&self, round_trip: Duration) -> SlowLink {
        let (pod, world) = (create_tun_device(&self.pod, "10.42.9.2"), create_tun_device(&self.world, "10.42.9.1"));
        self.pod.ip(&format!("route add {REMOTE_RANGE} dev slow0"));
        let is_up = Arc::new(AtomicBool::new(true));
        for (from, to) in [(&pod, &world), (&world, &pod)] {
            forward_with_delay(from.try_clone().unwrap(), to.try_clone().unwrap(), round_trip / 2, Arc::clone(&is_up));
        }
        SlowLink(is_up)
    }
}

fn create_tun_device(namespace: &Namespace, address: &str) -> File {
    let file = namespace.enter(|| {
        let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun").unwrap();
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(b"slow0").for_each(|(to, from)| *to = *from as libc::c_char);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the descriptor is open, and this request reads and writes one `ifreq`.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) }, 0);
        file
    });
    namespace.ip(&format!("link set slow0 up mtu {MTU} txqueuelen 10000\naddr add {address}/24 dev slow0"));
    // Without this setting, the TCP metrics of one transfer would set the pace of the next.
    namespace.sysctl("ipv4/tcp_no_metrics_save", "1");
    file
}

fn forward_with_delay(mut from: File, mut to: File, latency: Duration, is_up: Arc<AtomicBool>) {
    let (queue, packets) = mpsc::channel::<(Instant, Vec<u8>)>();
    std::thread::spawn(move || {
        let (mut buffer, mut free_at) = (vec![0; MTU], Instant::now());
        while is_up.load(Ordering::Relaxed) {
            if poll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], 200_u8) != Ok(1) {
                continue;
            }
            let (Ok(length), now) = (from.read(&mut buffer), Instant::now()) else { return };
            if free_at < now + MAX_QUEUE {
                free_at = free_at.max(now) + Duration::from_secs_f64(length as f64 * 8.0 / BITS_PER_SECOND);
                let _ = queue.send((free_at + latency, buffer[..length].to_vec()));
            }
        }
    });
    std::thread::spawn(move || {
        for (due, packet) in packets {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write(&packet);
        }
    });
}
