package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/trust"
)

func keysCommand() *cobra.Command {
	c := parent("keys", "Make keys and certificates, and rotate and revoke them",
		createKeyCommand(), issueCommand(), revokeCommand(), rotateCommand(),
		command("show FILE", "Print a private key's public half, a certificate, or a file of roots", 1, 1, showKeyFile),
	)
	c.Example = `  nira keys create root.key --root Example
  nira keys issue B1 "$(nira keys show b1.key)" --prefix 3fff:1::/32
  nira keys issue a "$(nira keys show a.key)" --interior R2 --neighbours B1,R3
  nira keys revoke B1.crt`
	return c
}

func showKey(c *cobra.Command, key keys.Public) error {
	return show(c, map[string]keys.Public{"key": key}, func(w io.Writer, _ map[string]keys.Public) { fmt.Fprintln(w, key) })
}

func showRoots(c *cobra.Command, roots *trust.Roots) error {
	return show(c, map[string][]trust.Root{"roots": roots.List()}, func(w io.Writer, m map[string][]trust.Root) { report.Roots(w, m["roots"]) })
}

// showKeyFile reads a file as what it looks like, so that an error is about that.
func showKeyFile(c *cobra.Command, args []string) error {
	all, err := keys.LoadAll(args[0])
	if err == nil {
		if len(all) > 1 {
			fmt.Fprintf(c.ErrOrStderr(), "This is the file's first key, which neighbours pin. It has been rotated, so certify its latest: %s\n", keys.PublicOf(all[len(all)-1]))
		}
		return showKey(c, keys.PublicOf(all[0]))
	} else if text, _ := textfile.Read(args[0]); !bytes.Contains(text, []byte("BEGIN CERTIFICATE")) {
		return err
	} else if certificate, err := trust.LoadCertificate(args[0]); err == nil {
		return show(c, certificate, report.Certificate)
	}
	roots, err := trust.LoadRoots(args[0])
	if err != nil {
		return err
	}
	return showRoots(c, roots)
}

func rootsFlag(c *cobra.Command) *string {
	return c.Flags().String("roots", "roots.pem", "the `FILE` of roots' certificates, and of what they have revoked")
}

func rootKeyFlag(c *cobra.Command) *string {
	return c.Flags().String("root-key", "root.key", "the `FILE` of the root's private key")
}

// termsFlags adds what a certificate says, and returns its reader.
func termsFlags(c *cobra.Command, prefixUsage string, defaultDays int) func() (netip.Prefix, time.Time, error) {
	const maxDays = 36500
	text, days := c.Flags().String("prefix", "", prefixUsage), c.Flags().Int("days", defaultDays, "the certificate lasts for `N` days")
	return func() (prefix netip.Prefix, expires time.Time, err error) {
		if *days < 1 || *days > maxDays {
			return prefix, expires, usageError(c, fmt.Errorf("--days is %d; give 1 to %d", *days, maxDays))
		} else if prefix, err = netip.ParsePrefix(*text); err != nil && *text != "" {
			return prefix, expires, usageError(c, fmt.Errorf("%.70q is not a prefix, such as 3fff:1::/32", *text))
		}
		return prefix, time.Now().AddDate(0, 0, *days), nil
	}
}

func createKeyCommand() *cobra.Command {
	c := command("create FILE", "Make a private key, and print its public half", 1, 1, nil)
	tsig := c.Flags().String("tsig", "", "make the TSIG key that may update `NAME` instead")
	root := c.Flags().String("root", "", "make the key of a root called `NAME`, and add its certificate to the roots")
	roots, terms := rootsFlag(c), termsFlags(c, "the `PREFIX` within which the root may give Core domains theirs", 3650)
	exclusive(c, "tsig", "root")
	c.RunE = func(c *cobra.Command, args []string) error {
		switch given := c.Flags().Changed; {
		case given("root"):
			name, nameErr := addressing.ParseDomain(*root)
			within, expires, err := terms()
			if err = cmp.Or(nameErr, err); err != nil {
				return err
			}
			certificate, err := trust.CreateRoot(name, args[0], *roots, cmp.Or(within, addressing.Global()), expires)
			if err != nil {
				return err
			}
			return show(c, certificate, func(w io.Writer, _ *trust.Certificate) {
				fmt.Fprintf(w, "Keep %s off the network. Give %s to every border and host.\n", args[0], *roots)
			})
		case given("roots") || given("prefix") || given("days"):
			return usageError(c, errors.New("--roots, --prefix and --days go with --root"))
		case given("tsig"):
			name, err := config.ParseName(*tsig)
			if err != nil {
				return err
			} else if _, err := keys.CreateTSIG(args[0], string(name)); err != nil {
				return err
			}
			return showDone(c, done{string(name), args[0]}, "%s may update %s. It is secret, and each name server needs a copy.", args[0], name)
		}
		key, err := keys.Create(args[0])
		if err != nil {
			return err
		}
		return showKey(c, key)
	}
	return c
}

// rightsFlags adds what a certificate allows within a domain, and returns its reader. That gives nil for a domain's own.
func rightsFlags(c *cobra.Command) func() (*trust.Rights, error) {
	flags := c.Flags()
	domain := flags.String("interior", "", "certify a router or a person within `DOMAIN`")
	role := flags.String("role", string(trust.Router), "their `ROLE`: router, operator or software-master")
	neighbours := flags.StringSlice("neighbours", nil, "the `NAMES` of the domains that the router may advertise, or *")
	lan := flags.Bool("lan", false, "the router may advertise the domain's LAN")
	external := flags.StringSlice("external", nil, "the `PREFIXES` within which the router may advertise external routes")
	exclusive(c, "interior", "prefix")
	return func() (*trust.Rights, error) {
		if !flags.Changed("interior") {
			if slices.ContainsFunc([]string{"role", "neighbours", "lan", "external"}, flags.Changed) {
				return nil, usageError(c, errors.New("--role, --neighbours, --lan and --external go with --interior"))
			}
			return nil, nil
		}
		rights := &trust.Rights{Domain: addressing.Domain(*domain), Role: trust.Role(*role), Neighbours: *neighbours, LAN: *lan}
		for _, text := range *external {
			prefix, err := netip.ParsePrefix(text)
			if err != nil {
				return nil, usageError(c, fmt.Errorf("%.70q is not a prefix, such as 2001:db8::/32", text))
			}
			rights.External = append(rights.External, prefix)
		}
		return rights, nil
	}
}

func issueCommand() *cobra.Command {
	c := command("issue NAME KEY", "As a root, certify the public key of a domain, or of a router or a person within one", 2, 2, nil)
	out := c.Flags().String("out", "", "write the certificate to `FILE`, and not to NAME.crt")
	rootKey, roots, terms := rootKeyFlag(c), rootsFlag(c), termsFlags(c, "a Core domain's own `PREFIX`", 365)
	readRights := rightsFlags(c)
	c.RunE = func(c *cobra.Command, args []string) error {
		var key keys.Public
		name, nameErr := addressing.ParseDomain(args[0])
		prefix, expires, err := terms()
		rights, rightsErr := readRights()
		if err = cmp.Or(nameErr, key.UnmarshalText([]byte(args[1])), err, rightsErr); err != nil {
			return err
		}
		authority, _, err := trust.OpenAuthority(*rootKey, *roots)
		if err != nil {
			return err
		}
		file := cmp.Or(*out, string(name)+".crt")
		var certificate *trust.Certificate
		if rights != nil {
			certificate, err = authority.IssueInterior(name, key, *rights, expires)
		} else {
			certificate, err = authority.Issue(name, key, prefix, expires)
		}
		if err != nil {
			return err
		}
		earlier, err := certificate.Save(file)
		if err != nil {
			return err
		}
		return show(c, certificate, func(w io.Writer, certificate *trust.Certificate) {
			report.Certificate(w, certificate)
			fmt.Fprintf(w, "Send %s to its operator, and keep a copy: revoking takes one.\n", file)
			if earlier != "" {
				fmt.Fprintf(w, "The one that it replaces is now %s, and holds until it expires or is revoked.\n", earlier)
			}
		})
	}
	return c
}

func rotateCommand() *cobra.Command {
	c := command("rotate FILE", "Add a new key to a border's file, and print it for the root to certify", 1, 1, nil)
	roots := rootsFlag(c)
	c.RunE = func(c *cobra.Command, args []string) error {
		if c.Flags().Changed("roots") {
			if _, err := trust.LoadRoots(*roots); err != nil {
				return err
			}
		}
		key, err := trust.Rotate(args[0], *roots)
		if err != nil {
			return err
		}
		return showKey(c, key)
	}
	return c
}

func revokeCommand() *cobra.Command {
	c := command("revoke CERTIFICATE", "As a root, add a certificate to the list in the file of roots", 1, 1, nil)
	rootKey, file := rootKeyFlag(c), rootsFlag(c)
	c.RunE = func(c *cobra.Command, args []string) error {
		certificate, err := trust.LoadCertificate(args[0])
		if err != nil {
			return err
		}
		roots, err := trust.RevokeIn(*rootKey, *file, certificate)
		if err != nil {
			return err
		} else if !wantsJSON(c) {
			defer fmt.Fprintf(c.OutOrStdout(), "Give %s to every border and host. A border reads it on \"nira reload\".\n", *file)
		}
		return showRoots(c, roots)
	}
	return c
}
