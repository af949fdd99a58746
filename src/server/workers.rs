//! The proxy's threads. Each has a runtime of its own, so a call never moves between threads.

use std::thread::JoinHandle;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

pub struct Workers {
    threads: Vec<(Handle, JoinHandle<()>)>,
    stop: CancellationToken,
}

impl Workers {
    pub fn start(count: usize) -> std::io::Result<Self> {
        let stop = CancellationToken::new();
        let spawn = |number: usize| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let (handle, stopped) = (runtime.handle().clone(), stop.clone().cancelled_owned());
            let thread = std::thread::Builder::new().name(format!("proxy-{number}")).spawn(move || {
                runtime.block_on(stopped);
                // Does not wait for a name lookup that hangs.
                runtime.shutdown_background();
            })?;
            Ok((handle, thread))
        };
        Ok(Self { threads: (0..count).map(spawn).collect::<std::io::Result<_>>()?, stop })
    }

    pub fn handles(&self) -> impl Iterator<Item = &Handle> {
        self.threads.iter().map(|(handle, _)| handle)
    }

    /// Ends the calls that are left, which writes their log lines.
    pub fn stop(self) {
        self.stop.cancel();
        for (_, thread) in self.threads {
            let _ = thread.join();
        }
    }
}
