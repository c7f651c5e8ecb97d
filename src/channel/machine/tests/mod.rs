mod discard;
mod rules;
mod sweeps;
mod world;
