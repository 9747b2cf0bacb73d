//go:build !linux

package main

import (
	"runtime"

	"github.com/spf13/cobra"
)

func program() *cobra.Command { return portableProgram(runtime.GOOS) }
