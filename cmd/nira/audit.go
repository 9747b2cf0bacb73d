package main

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/audit"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/trust"
)

func auditCommand() *cobra.Command {
	const maxRings = 256
	export := withSocket(command("export", "Print the signed statements that this border has accepted", 0, 0, func(c *cobra.Command, _ []string) error {
		ring, err := daemonAmong(c, "border").Audit(c.Context())
		if err != nil {
			return err
		}
		return json.NewEncoder(c.OutOrStdout()).Encode(ring)
	}))
	verify := command("verify RING...", "Check exported rings offline, and name any domain that has contradicted itself", 1, maxRings, nil)
	rootsFile, proofFile := rootsFlag(verify), verify.Flags().String("proof", "", "write the contradictions to a new `FILE`, as a ring that anyone can verify")
	verify.RunE = func(c *cobra.Command, rings []string) error {
		roots, err := trust.LoadRoots(*rootsFile)
		if err != nil {
			return err
		}
		verdict, err := audit.Verify(roots, rings)
		if err != nil {
			return err
		} else if err := show(c, verdict, report.Audit); err != nil {
			return err
		} else if *proofFile != "" && len(verdict.Contradictions) > 0 {
			if err := verdict.SaveProof(*proofFile); err != nil {
				return errors.Join(verdict.Err(), fmt.Errorf("the proof is not written: %w; give --proof a new file", err))
			}
		}
		return verdict.Err()
	}
	c := parent("audit", "Export signed statements, and find a domain that has lied", export, verify)
	c.Example = "  nira audit export > N1.json\n  nira audit verify N1.json N2.json --proof lie.json"
	return c
}
