//! Tests of the real binary over real sockets. One test binary, with a module for each topic.

#![cfg(feature = "sandbox")]

mod harness;

mod demo;
mod sandbox;
