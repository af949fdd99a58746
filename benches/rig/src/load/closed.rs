//! Closed-loop load: each connection sends its next request as soon as it has a reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{PATIENCE, Script};

struct Run {
    script: Script,
    deadline: Option<Instant>,
    turns: AtomicUsize,
}

/// Runs for `duration`, or once through the employers. Gives the number of replies and the time taken.
pub fn run(script: Script, connections: usize, duration: Option<Duration>) -> Result<(usize, Duration)> {
    let start = Instant::now();
    let run = Arc::new(Run { script, deadline: duration.map(|time| start + time), turns: 0.into() });
    crate::runtime()?.block_on(async {
        let mut callers: JoinSet<_> = (0..connections).map(|_| caller(run.clone())).collect();
        let (mut replies, mut turns) = (0, 0);
        loop {
            // One watchdog for the run costs less than a timer for each request.
            match tokio::time::timeout(PATIENCE, callers.join_next()).await {
                Ok(Some(count)) => replies += count??,
                Ok(None) => return Ok((replies, start.elapsed())),
                Err(_) => {
                    let before = std::mem::replace(&mut turns, run.turns.load(Relaxed));
                    ensure!(turns > before, "no reply for {PATIENCE:?}");
                }
            }
        }
    })
}

async fn caller(run: Arc<Run>) -> Result<usize> {
    let mut stream = TcpStream::connect(run.script.address).await?;
    stream.set_nodelay(true)?;
    let (mut request, mut buffer) = (Vec::new(), run.script.buffer());
    let mut replies = 0;
    loop {
        let turn = run.turns.fetch_add(1, Relaxed);
        if run.deadline.map_or(turn >= run.script.employers.len(), |deadline| Instant::now() >= deadline) {
            return Ok(replies);
        }
        let mut check = run.script.call(turn, &mut request);
        stream.write_all(&request).await?;
        loop {
            let count = stream.read(&mut buffer).await?;
            if check.feed(&buffer[..count])? {
                break;
            }
        }
        replies += 1;
    }
}
