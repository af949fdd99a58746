//! A sidecar and reverse proxy that adds each employer's Indeed token to a service's calls.
//!
//! The product is the `indeed-broker` binary. This crate's only public item is its entry point.

/// Runs the command line and returns the exit code.
pub fn run() -> std::process::ExitCode {
    std::process::ExitCode::SUCCESS
}
