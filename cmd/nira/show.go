package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

func wantsJSON(c *cobra.Command) bool {
	wanted, _ := c.Flags().GetBool("json")
	return wanted
}

// show writes a result as JSON, or as text.
func show[T any](c *cobra.Command, value T, text func(io.Writer, T)) error {
	if !wantsJSON(c) {
		text(c.OutOrStdout(), value)
		return nil
	}
	encoder := json.NewEncoder(c.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// showFile prints a file that a function writes. In JSON, its text is the value of a key.
func showFile(c *cobra.Command, key string, write func(io.Writer) error) error {
	if !wantsJSON(c) {
		return write(c.OutOrStdout())
	}
	var text strings.Builder
	if err := write(&text); err != nil {
		return err
	}
	return show(c, map[string]string{key: text.String()}, nil)
}

// done is what a command reports that has nothing else to.
type done struct {
	Name string `json:"name,omitempty"`
	File string `json:"file,omitempty"`
}

func showDone(c *cobra.Command, d done, format string, args ...any) error {
	return show(c, d, func(w io.Writer, _ done) { fmt.Fprintf(w, format+"\n", args...) })
}
