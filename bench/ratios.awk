# Divides bare's CPU time per request by each proxy's in the same round.
{
	split($1, name, "/")
	round = seen[$1]++
	cpu[name[2], name[3], round] = $5
	line[NR] = name[2] SUBSEP name[3] SUBSEP round
}
END {
	for (i = 1; i <= NR; i++) {
		split(line[i], key, SUBSEP)
		if (key[2] != "proxy=bare")
			printf "BenchmarkRatio/%s/%s 1 %f of-bare\n", key[1], key[2], cpu[key[1], "proxy=bare", key[3]] / cpu[line[i]]
	}
}
