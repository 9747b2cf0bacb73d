// Package manual writes a man page for each command, from the command's own help.
package manual

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
)

// Write puts the pages of a command, and of those under it, in a folder.
func Write(folder string, c *cobra.Command) error {
	err := os.WriteFile(filepath.Join(folder, title(c)+".1"), []byte(page(c)), 0o644)
	for _, child := range children(c) {
		err = errors.Join(err, Write(folder, child))
	}
	return err
}

func title(c *cobra.Command) string { return strings.ReplaceAll(c.CommandPath(), " ", "-") }

func children(c *cobra.Command) (list []*cobra.Command) {
	for _, child := range c.Commands() {
		if child.IsAvailableCommand() && child.Name() != "completion" {
			list = append(list, child)
		}
	}
	return list
}

func page(c *cobra.Command) string {
	var p strings.Builder
	section := func(heading, body string) {
		if body != "" {
			fmt.Fprintf(&p, ".SH %s\n%s\n", heading, strings.TrimSuffix(body, "\n"))
		}
	}
	fmt.Fprintf(&p, ".TH %s 1 \"\" \"nira\" \"nira manual\"\n.nh\n.ad l\n", strings.ToUpper(title(c)))
	section("NAME", escape(title(c)+" - "+c.Short))
	section("SYNOPSIS", synopsis(c))
	section("DESCRIPTION", strings.ReplaceAll(escape(c.Long), "\n\n", "\n.PP\n"))
	var commands strings.Builder
	for _, child := range children(c) {
		fmt.Fprintf(&commands, ".TP\n.BR %s (1)\n%s\n", escape(title(child)), escape(child.Short))
	}
	section("COMMANDS", commands.String())
	c.InitDefaultHelpFlag()
	section("OPTIONS", options(c.LocalFlags().FlagUsages()+c.InheritedFlags().FlagUsages()))
	if c.Example != "" {
		section("EXAMPLES", ".nf\n"+escape(c.Example)+"\n.fi")
	}
	section("EXIT STATUS", "0 on success. Otherwise 1, with the cause on standard error.")
	more := "The manual, in /usr/share/doc/nira."
	if c.HasParent() {
		more = fmt.Sprintf(".BR %s (1).\n%s", escape(title(c.Parent())), more)
	}
	section("SEE ALSO", more)
	return p.String()
}

func synopsis(c *cobra.Command) string {
	_, arguments, _ := strings.Cut(strings.Replace(c.Use, " [flags]", "", 1), " ")
	if arguments == "" && c.HasAvailableSubCommands() {
		arguments = "[COMMAND]"
	}
	return strings.TrimSpace(fmt.Sprintf(`\fB%s\fR [OPTIONS] %s`, escape(c.CommandPath()), escape(arguments)))
}

// options takes the help's lines, in each of which a gap parts a flag from its meaning.
func options(usages string) string {
	var list strings.Builder
	for line := range strings.Lines(usages) {
		if flag, meaning, found := strings.Cut(strings.TrimSpace(line), "  "); found {
			fmt.Fprintf(&list, ".TP\n\\fB%s\\fR\n%s\n", escape(flag), escape(strings.TrimSpace(meaning)))
		} else {
			fmt.Fprintln(&list, escape(flag))
		}
	}
	return list.String()
}

// escape keeps roff from taking text for a request, and from typesetting what a reader would copy.
func escape(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n.", "\n\\&.").Replace("\n" + text)
	return text[1:]
}
