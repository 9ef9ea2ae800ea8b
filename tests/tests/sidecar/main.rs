//! The real sidecar on the real kernel, in the lab.

mod answers;
mod api;
mod audit;
mod both_layers;
mod clusters;
mod endurance;
mod faults;
mod firewall;
mod inspect;
mod lookups;
mod modes;
mod proxy;
mod updates;
mod verify;
