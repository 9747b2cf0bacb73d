package main

import "github.com/spf13/cobra"

func tunnelCommands() []*cobra.Command { return nil }
