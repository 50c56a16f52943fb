package check

import (
	"fmt"
	"strings"
)

// Status is the outcome of one check.
type Status string

// Only Fail makes a Report not OK. Skip follows a Fail, or a Warn that says what
// stays unproven.
const (
	Pass Status = "pass"
	Warn Status = "warn"
	Fail Status = "fail"
	Skip Status = "skip"
)

// Result is one line of a Report.
type Result struct {
	Name    string `json:"name"`
	Status  Status `json:"status"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}

// Report is the result of Run. Its JSON form and the names of its checks are
// public API.
type Report struct {
	OK          bool     `json:"ok"`
	KeyID       string   `json:"key_id,omitempty"`
	ClientIP    string   `json:"client_ip,omitempty"`
	ForwarderIP string   `json:"forwarder_ip,omitempty"`
	Checks      []Result `json:"checks"`
}

// checkNames lists every check, in the order of a Report.
var checkNames = []string{
	"edge", "engine", "version", "key", "roles", "audit_entry",
	"flag", "forged_headers", "user_agent", "addresses", "forwarded_for", "edge_address", "sealing",
}

// String formats the report for a terminal.
func (r Report) String() string {
	var out strings.Builder
	for _, result := range r.Checks {
		fmt.Fprintf(&out, "%s  %-14s  %s\n", strings.ToUpper(string(result.Status)), result.Name, result.Message)
		if result.Remedy != "" {
			fmt.Fprintf(&out, "%22s-> %s\n", "", result.Remedy)
		}
	}
	return out.String()
}
