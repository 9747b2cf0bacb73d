// Package e2e has the tests that use the built program as a person would: in a
// lab, on real packets, beside the stock ping, traceroute and dig.
package e2e
