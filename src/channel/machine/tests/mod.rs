mod rules;
mod sweeps;
mod world;
