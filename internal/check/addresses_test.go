package check

import (
	"net/netip"
	"strings"
	"testing"
)

// These need addresses that a machine's loopback lacks. The rest is in integration/checkaddress_test.go.
func TestJudgeAddress(t *testing.T) {
	const own, own6, edge, edge6 = "198.51.100.5", "2001:db8:1:2::7", "203.0.113.1", "2001:db8:e::1"
	for _, c := range []struct {
		recorded, stated, local, remote string
		want                            Status
		says                            string
	}{
		{own, "", own, edge, Pass, "this machine's end"},
		{own6, "", own6, edge6, Pass, "this machine's end"},
		{"2001:db8:1:2::", "", own6, edge6, Pass, "network of " + own6},
		{own, own, "192.168.0.5", edge, Pass, "--client-ip"},
		{own, own, own6, "64:ff9b::cb00:7101", Pass, "--client-ip"}, // NAT64

		{own, "", "192.168.0.5", edge, Warn, "not proven"},
		{edge, "", own, edge, Warn, "not proven"},
		{edge, "", edge, edge, Warn, "would have it too"},
		{edge, edge, "10.0.0.5", edge, Warn, "would have it too"},
		{"2001:db8:e::", "", "2001:db8:e::2", edge6, Warn, "would have it too"},
		{"2001:db8:e::", "2001:db8:e::2", "2001:db8:e::2", edge6, Warn, "would have it too"},
		{"127.0.0.1", "", "127.0.0.1", "127.0.1.1", Warn, "would have it too"},
		{"127.0.0.1", "127.0.0.1", "127.0.0.1", "127.0.1.1", Warn, "would have it too"},

		{edge, own, own, edge, Fail, edge + ", not " + own},
		{"192.168.0.5", own, "192.168.0.5", edge, Fail, "192.168.0.5, not " + own},
		{"198.51.100.0", own, own, edge, Fail, "not " + own},
		{"2001:db8:1:2::8", own6, own6, edge6, Fail, "not " + own6},
		{own, own6, own, edge, Fail, "the other IP version"},
		{own6, own, own6, edge6, Fail, "the other IP version"},
	} {
		stated, _ := netip.ParseAddr(c.stated)
		conn := connection{local: netip.MustParseAddr(c.local), remote: netip.MustParseAddr(c.remote), byName: true}
		status, message, remedy := judgeAddress(netip.MustParseAddr(c.recorded), stated, conn)
		if status != c.want || !strings.Contains(message+remedy, c.says) {
			t.Errorf("%v: got %s, %s", c, status, message)
		}
	}
}
