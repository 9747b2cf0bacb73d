package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// quotedCommands returns the words after each "nira" in some shell, up to the end of that command.
func quotedCommands(shell string) (commands [][]string) {
	for piece := range strings.SplitSeq(regexp.MustCompile(`[|;&>#()]| -- `).ReplaceAllString(shell, "\n"), "\n") {
		if match := regexp.MustCompile(`^\s*(?:\$ |sudo |until |do )*nira ([a-z].*)`).FindStringSubmatch(piece); match != nil {
			commands = append(commands, strings.Fields(match[1]))
		}
	}
	return commands
}

func TestTheManualAndTheHelpQuoteOnlyRealCommandsAndFlags(t *testing.T) {
	root := program()
	shell := map[string]string{}
	for _, c := range everyCommand(root) {
		shell[c.CommandPath()] = c.Example
	}
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, code := range regexp.MustCompile("(?s)```sh\n(.*?)```|```.*?```|`([^`]*)`").FindAllStringSubmatch(string(text), -1) {
			shell[page] += strings.ReplaceAll(code[1], "\\\n", "") + code[2] + "\n"
		}
	}
	checked := 0
	for place, text := range shell {
		for _, words := range quotedCommands(text) {
			checked++
			c, rest, _ := root.Find(words)
			isName := len(rest) > 0 && regexp.MustCompile(`^[a-z]+$`).MatchString(rest[0])
			// The labels that statements are signed under start with "nira" too.
			if label := len(rest) == 2 && rest[1] == "1"; isName && c.HasSubCommands() && !label {
				t.Errorf("%s: %s has no command %s", place, c.CommandPath(), rest[0])
			}
			for _, word := range rest {
				if name, isFlag := strings.CutPrefix(word, "--"); isFlag && name != "" && name != "help" && name != "version" && c.Flag(name) == nil {
					t.Errorf("%s: %s has no flag %s", place, c.CommandPath(), word)
				}
			}
		}
	}
	if checked < 100 {
		t.Errorf("only %d commands were found", checked)
	}
}
