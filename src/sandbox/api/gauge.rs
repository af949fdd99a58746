//! Counts what is under way.

use std::sync::Arc;

use crate::sandbox::record::Counters;
use crate::sandbox::world::World;

/// Adds one to a counter for as long as it lives.
pub(super) struct Gauge {
    world: Arc<World>,
    counter: fn(&mut Counters) -> &mut u64,
}

impl Gauge {
    pub(super) fn raise(world: &Arc<World>, counter: fn(&mut Counters) -> &mut u64) -> Self {
        *counter(&mut world.state().record.counters) += 1;
        Self { world: world.clone(), counter }
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        *(self.counter)(&mut self.world.state().record.counters) -= 1;
    }
}
