//! Load from dnsperf, and an upstream that has a new address for every name.

use std::net::Ipv4Addr;

use super::{Lab, Process, RESOLVER};

/// Where [`Lab::synthesizer`] listens.
pub const SYNTHESIZER: &str = "198.51.100.53";

/// The nth name below `new.test`. Its address is private, and nothing is ever sent there.
pub fn new_name(n: u32) -> String {
    format!("ip-{}.new.test", Ipv4Addr::from_bits(0x0a80_0001 + n).to_string().replace('.', "-"))
}

/// What dnsperf reports.
pub struct Report {
    pub per_second: f64,
    pub completed: u64,
    pub lost: u64,
    /// Such as `NOERROR 100 (100.00%)`.
    pub codes: String,
    /// In seconds and sorted. Only with `-v`.
    pub latencies: Vec<f64>,
}

impl Report {
    #[track_caller]
    pub fn assert_all(&self, code: &str) {
        assert_eq!(self.codes, format!("{code} {} (100.00%)", self.completed));
    }
}

impl Lab {
    /// dnsmasq, answering for `allowed.test` and for every [`new_name`].
    pub fn synthesizer(&self) -> Process {
        let flags = [
            "--synth-domain=new.test,10.128.0.0,10.255.255.255,ip-",
            "--host-record=allowed.test,198.51.100.10",
            "--local-ttl=300",
        ];
        self.dnsmasq(&self.world, SYNTHESIZER, 53, &flags)
    }

    /// Writes a file of queries for [`Self::dnsperf`].
    pub fn queries(&self, file: &str, names: impl Iterator<Item = String>) {
        self.write(file, &names.map(|name| name + " A\n").collect::<String>());
    }

    /// Runs dnsperf in the pod. The flags must bound the run, with `-l` or `-n`.
    pub fn dnsperf(&self, file: &str, flags: &str) -> Report {
        let server = if flags.contains("-s ") { String::new() } else { format!(" -s {RESOLVER}") };
        let text = self.run(&format!("dnsperf -d {file} {flags}{server}")).success();
        let field = |name: &str| {
            text.lines().find_map(|line| line.trim().strip_prefix(name)).unwrap_or_else(|| panic!("{text}")).trim()
        };
        let number = |name| field(name).split(' ').next().unwrap().parse::<f64>().unwrap();
        let answers = text.lines().filter(|line| line.starts_with("> N"));
        let mut latencies: Vec<f64> = answers.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
        latencies.sort_by(f64::total_cmp);
        Report {
            per_second: number("Queries per second:"),
            completed: number("Queries completed:") as u64,
            lost: number("Queries lost:") as u64,
            codes: field("Response codes:").to_owned(),
            latencies,
        }
    }
}
