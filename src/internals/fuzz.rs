//! Each parser of ours, with what must hold for any input.
