import { contember } from '@contember/vite-plugin'
import react from '@vitejs/plugin-react'
import tsconfigPaths from 'vite-tsconfig-paths'

export default { plugins: [tsconfigPaths(), react(), contember()] }
