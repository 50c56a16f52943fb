-- What a browser's request looks like behind a load balancer.
wrk.method = "POST"
wrk.body = '{"query":"' .. os.getenv("QUERY") .. '","variables":{}}'
wrk.headers["Content-Type"] = "application/json"
wrk.headers["Accept"] = "*/*"
wrk.headers["Accept-Encoding"] = "gzip, deflate, br, zstd"
wrk.headers["Accept-Language"] = "en-US,en;q=0.9"
wrk.headers["Origin"] = "https://www.example.com"
wrk.headers["User-Agent"] = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
wrk.headers["X-Forwarded-For"] = "198.51.100.5, 10.0.0.7"
