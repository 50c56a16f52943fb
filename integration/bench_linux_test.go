package integration

import (
	"maps"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "github.com/caddy-contember/caddy-contember/internal/edgetest"
)

// sharingSites are the lines of each site that invokes a named route of 300 redirects, a proxy and a file_server.
var sharingSites = map[string]string{
	"equal":  "invoke shared",
	"roots":  "root * /srv/N; header X-Site N; invoke shared",
	"routes": "root * /srv/N; redir /own/N /new; respond /gone/N 410; invoke shared",
}

// BenchmarkValidateSharedRoute reports the peak memory of the whole process too.
func BenchmarkValidateSharedRoute(b *testing.B) {
	key := WriteFile(b, b.TempDir()+"/contember.key", BackendKey)
	proxies := map[string]string{"reverse_proxy": "", "contember_proxy": " [ api_key {file." + key + "} ]"}
	for _, name := range slices.Sorted(maps.Keys(sharingSites)) {
		for _, count := range []int{100, 1000, 3000} {
			for _, proxy := range []string{"reverse_proxy", "contember_proxy"} {
				b.Run("own="+name+"/sites="+strconv.Itoa(count)+"/proxy="+proxy, func(b *testing.B) {
					shared := redirects + proxy + " /api/* engine:4000" + proxies[proxy] + "; file_server"
					caddyfile := strings.Replace(manySites(shared, sharingSites[name], count), "output test", "output discard", 1)
					resetPeakMemory(b)
					for b.Loop() {
						validate(b, caddyfile)
					}
					b.ReportMetric(peakMemory(b), "peak-bytes")
				})
			}
		}
	}
}

func resetPeakMemory(b *testing.B) {
	debug.FreeOSMemory()
	if err := os.WriteFile("/proc/self/clear_refs", []byte("5"), 0); err != nil {
		b.Skip(err)
	}
}

func peakMemory(b *testing.B) float64 {
	kibibytes, _ := strconv.ParseFloat(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindStringSubmatch(ReadFile(b, "/proc/self/status"))[1], 64)
	return kibibytes * 1024
}
