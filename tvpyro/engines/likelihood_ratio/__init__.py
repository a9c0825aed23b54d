"""TV between any two laws with draws and a density. docs/likelihood-ratio.md has the proof."""
