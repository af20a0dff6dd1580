//! The running edge: its threads, and how they start and stop.
