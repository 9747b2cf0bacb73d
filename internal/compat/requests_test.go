package compat

import (
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

// The description stands for the servers: a test in internal/e2e fails if they serve anything else.
func TestRequestsAreAsPromised(t *testing.T) {
	var lines []string
	for path, item := range must(openapi3.NewLoader().LoadFromFile("../api/openapi.yaml"))(t).Paths.Map() {
		for method, operation := range item.Operations() {
			request := path + " " + method
			for _, role := range operation.Tags {
				lines = append(lines, request+" on "+role)
			}
			for _, parameter := range append(operation.Parameters, item.Parameters...) {
				if parameter.Value.In == openapi3.ParameterInQuery {
					lines = append(lines, request+" ?"+parameter.Value.Name)
				}
			}
		}
	}
	Hold(t, "promised/api.txt", lines)
}
