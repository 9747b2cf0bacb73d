package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nira/nira/internal/textfile"
)

// flagError says what pflag found wrong, in the words that a file's mistakes get.
func flagError(c *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		err = fmt.Errorf("--%s %.70q is not valid; %s", invalid.GetFlag().Name, invalid.GetValue(), advice(invalid))
	} else if missing, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		placeholder, _ := pflag.UnquoteUsage(missing.GetFlag())
		err = fmt.Errorf("--%s needs a value; write --%[1]s %s", missing.GetFlag().Name, placeholder)
	} else if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		return unknownFlag(c, unknown)
	}
	return usageError(c, err)
}

func advice(invalid *pflag.InvalidValueError) string {
	switch invalid.GetFlag().Value.Type() {
	case "bool":
		return "give the flag with no value"
	case "int":
		return "use a whole number"
	case "uint64":
		return "use a whole number from 0"
	case "float64":
		return "use a number, such as 0.5"
	case "duration":
		return "use a time with its unit, such as 10ms or 5s"
	case "stringSlice":
		return "separate the items with commas, and leave out quotes"
	}
	return invalid.Unwrap().Error()
}

func unknownFlag(c *cobra.Command, unknown *pflag.NotExistError) error {
	given, meant := "--"+unknown.GetSpecifiedName(), unknown.GetSpecifiedName()
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		given, meant = "-"+letters, letters
	}
	var known []string
	c.Flags().VisitAll(func(f *pflag.Flag) { known = append(known, "--"+f.Name) })
	next := seeHelp(c)
	if strings.HasSuffix(c.Use, "-- COMMAND") {
		next = `if it is for COMMAND, put "--" before that; ` + next
	}
	return fmt.Errorf("unknown flag %.70q; %s", given, textfile.Suggest("--"+meant, known, next))
}

// decimal is a whole number that is read in base ten. pflag would take 010 for 8.
type decimal struct{ pflag.Value }

func (d decimal) Set(text string) error {
	digits, negative := strings.CutPrefix(text, "-")
	n, err := strconv.ParseUint(digits, 10, 64)
	if err != nil {
		return err
	} else if negative {
		return d.Value.Set(fmt.Sprint("-", n))
	}
	return d.Value.Set(fmt.Sprint(n))
}

// percentage is a number that may have its sign after it.
type percentage struct{ pflag.Value }

func (p percentage) Set(text string) error {
	return p.Value.Set(strings.TrimSpace(strings.TrimSuffix(text, "%")))
}

// readNumbersAsWritten applies those two to the flags of a command, and of all below it.
func readNumbersAsWritten(c *cobra.Command) {
	for _, flags := range []*pflag.FlagSet{c.Flags(), c.PersistentFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			if kind := f.Value.Type(); kind == "int" || kind == "uint64" {
				f.Value = decimal{f.Value}
			}
			if placeholder, _ := pflag.UnquoteUsage(f); placeholder == "PERCENT" {
				f.Value = percentage{f.Value}
			}
		})
	}
	for _, child := range c.Commands() {
		readNumbersAsWritten(child)
	}
}

// exclusive has a command refuse flags that are all given together.
func exclusive(c *cobra.Command, names ...string) {
	others := c.Args
	c.Args = func(c *cobra.Command, args []string) error {
		if !slices.ContainsFunc(names, func(name string) bool { return !c.Flags().Changed(name) }) {
			return usageError(c, fmt.Errorf("give only one of --%s", strings.Join(names, " and --")))
		}
		return others(c, args)
	}
}
