//go:build !linux || portable

package study

import "math"

func askForHugePages(Size) {}

// freeMemory is unknown, so only --memory limits a run.
func freeMemory() Size { return math.MaxInt64 }
