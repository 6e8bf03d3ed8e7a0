//! Which edge cohort leaves when the pool shrinks.
