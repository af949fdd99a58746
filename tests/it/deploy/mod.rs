//! Running the broker: its life cycle, its image, its manifests and its monitoring.

mod image;
mod install;
mod manifests;
mod monitoring;
mod pod;
mod pods;
mod reference;
mod reload;
mod rolling;
mod start;
mod stop;
mod tools;
