package report

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"regexp"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
)

// Changes writes the differences between two configurations.
func Changes(w io.Writer, changes []config.Change) {
	t := newTable("", "KEY", "FROM", "TO", "")
	for _, c := range changes {
		t.add(c.Key, cmp.Or(c.From, "-"), cmp.Or(c.To, "-"), notes(when(c.Restart, "needs a restart"), c.Effect))
	}
	if t.write(w); len(changes) == 0 {
		fmt.Fprintln(w, "Nothing differs.")
	}
}

// Reloaded writes what a reload has done.
func Reloaded(w io.Writer, r api.Reloaded) {
	if r.Changes != nil {
		Changes(w, r.Changes)
	} else {
		Zones(w, api.Zones{Zones: r.Zones})
	}
}

// Counters writes each customer's traffic.
func Counters(w io.Writer, all api.Counters) {
	t := newTable("", "CUSTOMER", "CHAIN", "SENT PACKETS", "BYTES", "RECEIVED PACKETS", "BYTES", "SINCE")
	for _, c := range all.Counters {
		t.add(c.Customer, c.Chain, c.SentPackets, c.SentBytes, c.ReceivedPackets, c.ReceivedBytes, c.Since.Format(time.RFC3339))
	}
	if t.write(w); len(all.Counters) == 0 {
		fmt.Fprintln(w, "No customer has held a prefix yet.")
	}
}

// CountersCSV puts an apostrophe before any name that does not start with a letter, or is a
// truth value or a date. A spreadsheet would take that for a number or a formula.
func CountersCSV(w io.Writer, all api.Counters) error {
	risky := regexp.MustCompile(`(?i)^([^a-z]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*-?\d+$)`)
	text := func(name string) string { return when(risky.MatchString(name), "'") + name }
	rows := [][]string{{"customer", "chain", "prefix", "since", "sent_packets", "sent_bytes", "received_packets", "received_bytes"}}
	for _, c := range all.Counters {
		rows = append(rows, []string{
			text(string(c.Customer)), text(c.Chain), when(c.Prefix.IsValid(), c.Prefix.String()), c.Since.Format(time.RFC3339),
			fmt.Sprint(c.SentPackets), fmt.Sprint(c.SentBytes), fmt.Sprint(c.ReceivedPackets), fmt.Sprint(c.ReceivedBytes),
		})
	}
	return csv.NewWriter(w).WriteAll(rows)
}
